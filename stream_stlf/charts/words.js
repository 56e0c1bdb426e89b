// Measures and models, in a load forecaster's words.
const Words = (() => {
  "use strict";

  const percent = (value) => Format.percent(value);
  const amount = (value) => Format.amount(value);
  const measure = (label, format, meaning) => ({ label, format, meaning });
  const measures = {
    wape: measure("WAPE", percent, "all absolute errors added up, as a share of all the load"),
    mape: measure("MAPE", percent, "the mean of each interval’s error as a share of its own load"),
    peak_mape: measure("MAPE at peaks", percent, "the same, at each day’s highest load"),
    max_ape: measure("Largest error", (value) => Format.percent(value, 1), "the worst interval’s, as a share of its load"),
    mae: measure("MAE", amount, "the mean absolute error"),
    rmse: measure("RMSE", amount, "the root mean squared error, in which large errors weigh more"),
    r: measure("Correlation R", (value) => Format.fixed(value, 3), "1 if forecast and load rise and fall together"),
    bias: measure("Bias", percent, "by how much the forecasts add up to more than the load"),
  };
  const models = {
    blend: "the published forecast, a mix of the others by how well each has done",
    naive: "the load at the same time last week",
    shared: "a network trained on many meters, good from a meter’s second day",
    regression: "this meter’s response to calendar and weather",
    burg: "an autoregression on the recent loads",
    arima: "a seasonal ARIMA model of the recent loads",
    pnarima: "ARIMA, corrected by a small neural network",
    durbin: "an ARMA model, fitted by Durbin’s method",
    window_mlp: "a neural network on the last loads",
    hybrid: "ARIMA and a neural network with weather",
    bsm: "a structural model of level and seasons",
  };
  const ofModel = (model) => (Object.hasOwn(models, model) ? models[model] : "an outside forecast, or a model of your own");
  const defined = (term, meaning) => Dom.el("span", Dom.el("b", term), `: ${meaning}. `);

  return {
    measures,
    ofModel,
    aboutMeasures: (names) => names.map((name) => defined(measures[name].label, measures[name].meaning)),
    aboutModels: (names) => names.map((name) => defined(name, ofModel(name))),
  };
})();
