import json
from urllib.parse import quote, urljoin

import pytest
from jsonschema import Draft202012Validator
from openapi_spec_validator import validate
from prometheus_client.parser import text_string_to_metric_families

from stream_stlf.exceptions import SettingsError
from stream_stlf.service import embedded
from stream_stlf.settings.web import WebSettings
from testbed.rig import Rig, stlf, until
from tests.web.fleet import (
    AWKWARD,
    END,
    GAP,
    HOUR,
    HOURS,
    METERS,
    SPIKE,
    at_once,
    get,
    loads,
    path_of,
    reading,
    readings,
    serve_process,
    site,
)

KINDS = ("forecast", "errors", "history", "explanation")


def listed(fleet, query):
    return [row for row in get(fleet.url, f"/api/v1/meters?{query}").json["meters"] if row["meter"] in METERS]


def test_forecast_and_errors_are_the_values_in_redis(fleet):
    for kind in ("forecast", "errors"):
        assert get(fleet.url, path_of("paris", kind)).body == fleet.redis.get(f"stlf:{kind}:paris")


def test_history_has_the_loads_as_they_were_sent_with_their_flags(fleet):
    history = get(fleet.url, path_of("faulty", "history")).json
    assert history["start"] == "2024-03-22T00:00:00Z"
    assert history["load"] == loads("faulty")[-168:]
    flagged = {HOURS - 168 + at: flag for at, flag in enumerate(history["flags"]) if flag}
    assert flagged == {SPIKE: "spike"} | dict.fromkeys(GAP, "gap")


def test_history_has_a_forecast_as_it_was_published_a_lead_earlier(fleet):
    sent = [reading("own-issued", END + HOUR * hour, load) for hour, load in enumerate(loads("paris")[:72])]
    published = {}
    for part, origin in ((sent[:48], "2024-03-30T23:00:00Z"), (sent[48:], "2024-03-31T23:00:00Z")):
        fleet.send(part)
        until(lambda origin=origin: (fleet.forecast("own-issued") or {}).get("origin") == origin)
        published[origin] = fleet.forecast("own-issued")["forecast"]
    last = get(fleet.url, path_of("own-issued", "history?format=csv")).rows[-1]
    assert last["timestamp"] == "2024-03-31T23:00:00Z"
    assert float(last["forecast_24h"]) == published["2024-03-30T23:00:00Z"][23]


def test_meters_come_worst_first_and_unscored_last(fleet):
    rows = listed(fleet, "limit=1000")
    wapes = {meter: json.loads(fleet.reader.errors(meter))["errors"]["blend"]["24h"]["wape"] for meter in METERS}
    expected = {meter: wape and pytest.approx(wape, rel=1e-5) for meter, wape in wapes.items()}
    assert {row["meter"]: row["wape"] for row in rows} == expected
    order = [-1 if row["wape"] is None else row["wape"] for row in rows]
    assert order == sorted(order, reverse=True)
    assert order[0] > 0 > order[-1]


@pytest.mark.parametrize("sort", ["worst", "id"])
def test_following_the_pages_gives_each_meter_once(fleet, sort):
    path, seen = f"/api/v1/meters?limit=7&sort={sort}&search=FILLER", []
    while path:
        answer = get(fleet.url, path)
        assert answer.json["total"] == int(answer.headers["X-Total-Count"]) == 45
        seen += [row["meter"] for row in answer.json["meters"]]
        assert answer.headers.get("Link") == (answer.json["next"] and f'<{answer.json["next"]}>; rel="next"')
        path = answer.json["next"] and urljoin(path, answer.json["next"])
    assert (seen if sort == "id" else sorted(seen)) == [f"filler-{number:02d}" for number in range(45)]
    assert listed(fleet, f"offset=999999&sort={sort}") == []


@pytest.mark.parametrize("text", ["*", "[x]", "ü", "\\", "%41", "/", "nothing like it"])
def test_a_search_is_plain_text_in_any_letter_case(fleet, text):
    found = {row["meter"] for row in listed(fleet, f"search={quote(text)}")}
    assert found == {meter for meter in METERS if text in meter.lower()}


def test_any_id_reaches_its_own_meter_by_path_and_by_parameter(fleet):
    for meter in AWKWARD:
        for kind in KINDS:
            assert get(fleet.url, path_of(meter, kind)).json["meter"] == meter
            assert get(fleet.url, f"/api/v1/meters/-/{kind}?meter={quote(meter, safe='')}").json["meter"] == meter
    # A proxy may decode the slashes.
    assert get(fleet.url, "/api/v1/meters/north/bay%207/forecast/errors").json["meter"] == "north/bay 7/forecast"


def test_ids_stay_text_in_csv_and_out_of_headers(fleet):
    cells = {meter: f"'{meter}" if meter[0] in "=-" else meter for meter in AWKWARD}
    assert set(cells.values()) <= {row["meter"] for row in get(fleet.url, "/api/v1/meters?format=csv&limit=99").rows}
    for meter, cell in cells.items():
        for kind in KINDS:
            answer = get(fleet.url, path_of(meter, f"{kind}?format=csv"))
            assert {row["meter"] for row in answer.rows} == {cell}
            assert not set(answer.headers["Content-Disposition"]) & set('"/\\<\n')


def test_the_forecast_as_csv_is_what_stlf_forecast_prints(fleet, tmp_path):
    lines = [",".join(map(str, json.loads(record.value).values())) for record in readings("paris")]
    (tmp_path / "paris.csv").write_text("\n".join(["meter,timestamp,load,temperature", *lines]))
    printed = stlf("forecast", tmp_path / "paris.csv", "--timezone", "Europe/Paris", "--models", "naive,burg").stdout
    served = get(fleet.url, path_of("paris", "forecast"), Accept="text/csv").body.decode()
    assert len(served.splitlines()) == 1 + 168
    assert served.splitlines() == printed.splitlines()


def test_errors_as_csv_have_a_row_for_each_model_and_lead(fleet):
    rows = get(fleet.url, path_of("paris", "errors?format=csv")).rows
    errors = json.loads(fleet.reader.errors("paris"))["errors"]
    maes = {(model, 60 * int(lead[:-1])): errors[model][lead]["mae"] for model in errors for lead in errors[model]}
    assert {(row["model"], int(row["lead_minutes"])): float(row["mae"]) for row in rows} == maes
    assert {row["model"] for row in rows if row["coverage"]} == {"blend"}


def test_the_description_is_valid_and_lists_every_field_of_every_answer(fleet):
    description = get(fleet.url, "/api/v1/openapi.json").json
    validate(description)
    assert len(description["paths"]) == 3 + len(KINDS)
    del description["paths"]["/meters/{id}/schedule"]  # These meters have none; test_decisions.py has one that does.
    for route, item in description["paths"].items():
        schema = item["get"]["responses"]["200"]["content"]["application/json"]["schema"]
        validator = Draft202012Validator(description | schema | {"unevaluatedProperties": False})
        for meter in ("paris", "delhi", "faulty", "idle", "filler-00"):
            validator.validate(get(fleet.url, f"/api/v1{route.format(id=meter)}").json)


@pytest.mark.parametrize(
    ("path", "status", "code"),
    [
        *((path_of("nobody", kind), 404, "no_such_meter") for kind in KINDS),
        ("/api/v1/meters/paris/weights", 404, "no_such_route"),
        ("/api/v2/meters", 404, "no_such_route"),
        ("/api/v1/meters/%FF/forecast", 400, "bad_parameter"),
        ("/api/v1/meters/paris/errors?format=xml", 400, "bad_parameter"),
        *(
            (f"/api/v1/meters?{query}", 400, "bad_parameter")
            for query in ("limit=0", "limit=1001", "limit=", "offset=-1", "offset=%D9%A3", "offset=" + "9" * 5000)
        ),
        ("/api/v1/meters?sort=best", 400, "bad_parameter"),
        ("/api/v1/meters?search=" + "a" * 257, 400, "bad_parameter"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_request_is_told_why(fleet, path, status, code):
    answer = get(fleet.url, path)
    assert (answer.status, answer.json["error"]) == (status, code)


def test_only_the_pages_own_files_are_served_and_nothing_is_written(fleet):
    page = get(fleet.url, "/")
    assert "default-src 'none'" in page.headers["Content-Security-Policy"]
    assert "unsafe" not in page.headers["Content-Security-Policy"]
    assert {get(fleet.url, path).status for path in ("/static/../site.py", "/static/", "/site.py")} == {404}
    assert {get(fleet.url, path_of("paris", "forecast"), method).status for method in ("PUT", "DELETE")} == {405}


def test_an_unchanged_answer_is_not_sent_again(fleet):
    tag = get(fleet.url, path_of("paris", "forecast")).headers["ETag"]
    assert get(fleet.url, path_of("paris", "forecast"), If_None_Match=tag)[::2] == (304, b"")
    assert get(fleet.url, path_of("delhi", "forecast"), If_None_Match=tag).status == 200


def test_a_damaged_meter_is_reported_and_hides_no_other(fleet):
    fleet.send([reading("own-damaged", END + HOUR * hour, 1.0) for hour in range(3)])
    until(lambda: (fleet.forecast("own-damaged") or {}).get("origin") == "2024-03-29T02:00:00Z")
    until(lambda: fleet.reader.meters(search="own-damaged")[0])
    fleet.redis.set(fleet.key_of("own-damaged", "snapshot"), b"rubbish")
    fleet.redis.set("stlf:forecast:own-damaged", b"rubbish")
    answer = get(fleet.url, path_of("own-damaged", "history"))
    assert (answer.status, answer.json["error"]) == (500, "unreadable_state")
    statuses = {row["meter"]: row["status"] for row in get(fleet.url, "/api/v1/meters?limit=99").json["meters"]}
    assert (statuses["own-damaged"], statuses["paris"]) == ("warming", "ok")


def test_an_open_api_on_loopback_answers_only_to_its_own_names(fleet):
    with site(fleet.redis_url, http_hosts=("Grid.test",)) as url:
        names = ("localhost:1", "127.0.0.1", "[::1]:80", "grid.test:443", "other.test", "localhost.other.test")
        assert [get(url, "/api/v1/meters", Host=name).status for name in names] == [200] * 4 + [403] * 2


@pytest.mark.parametrize("token", ["", "\n", "two words", "clé"])
def test_a_token_that_no_header_could_carry_is_refused_at_the_start(tmp_path, token):
    (tmp_path / "token").write_text(token, encoding="utf-8")
    with pytest.raises(SettingsError, match="API token"):
        WebSettings(api_token_file=str(tmp_path / "token")).token()


def test_stlf_serve_shows_every_groups_meters_to_those_who_have_the_token(fleet, tmp_path):
    (tmp_path / "token").write_text("s3cret\n")
    flags = ("--redis", fleet.redis_url, "--api-token-file", tmp_path / "token")
    with serve_process(tmp_path, *flags) as (process, url), Rig(fleet.kafka, fleet.redis_url, 1) as other:
        with other.worker_thread():
            other.send([reading("own-elsewhere", END + HOUR * hour, 1.0) for hour in range(3)])
            until(lambda: other.reader.meters(search="own-elsewhere")[0])
        until(lambda: get(url, "/readyz").status == 200)
        for path in ("/api/v1/meters", *(path_of(m, kind) for m in ("paris", "own-elsewhere") for kind in KINDS)):
            assert get(url, path, Authorization="bearer s3cret", Host="any.test").status == 200
            for wrong in ("", "Bearer", "Bearer s3cre", "Bearer s3crét", "Basic s3cret"):
                answer = get(url, path, Authorization=wrong)
                assert (answer.status, answer.headers["WWW-Authenticate"]) == (401, 'Bearer realm="stlf"')
        assert {get(url, path).status for path in ("/", "/api/v1/openapi.json", "/healthz")} == {200}
        process.terminate()
        assert process.wait(60) == 0


@pytest.mark.parametrize("kind", KINDS)
def test_150_clients_at_once_all_get_their_answers(fleet, kind):
    meters = [METERS[number % len(METERS)] for number in range(150)]
    answers = at_once(fleet.url, [path_of(meter, kind) for meter in meters])
    assert [answer.json.get("meter") for answer in answers] == meters


def test_a_base_url_may_end_in_a_slash_and_so_may_the_list(fleet):
    for path in ("//api/v1/meters?search=paris", "/api/v1/meters/?search=paris"):
        assert get(fleet.url, path).json["total"] == 1


def test_stlf_serve_counts_requests_by_route_and_names_no_meter(fleet, tmp_path):
    with serve_process(tmp_path, "--redis", fleet.redis_url) as (_, url):
        for path in (*(path_of(meter, "errors") for meter in ("paris", "delhi", "nobody")), "/paris", "/api/paris"):
            get(url, path)
        text = get(url, "/metrics").body.decode()
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    counts = {(s.labels["route"], s.labels["status"]): s.value for s in samples if s.name == "stlf_http_requests_total"}
    assert {key: n for key, n in counts.items() if n} == {
        ("errors", "2xx"): 2,
        ("errors", "4xx"): 1,
        ("unknown", "4xx"): 2,
    }
    assert counts["history", "5xx"] == 0
    assert [sample.value for sample in samples if sample.name == "stlf_http_request_seconds_count"] == [5]
    assert "paris" not in text


def test_stlf_serve_outlasts_redis(tmp_path):
    with embedded.valkey() as valkey:
        valkey.kill()
        with serve_process(tmp_path, "--redis", f"redis://{valkey.address}") as (_, url):
            until(lambda: b"Redis" in get(url, "/readyz").body, patience=240)
            answer = get(url, "/api/v1/meters")
            assert (answer.status, answer.json["error"], get(url, "/healthz").status) == (503, "unavailable", 200)
            valkey.start()
            until(lambda: get(url, "/readyz").status == 200)
            assert get(url, "/api/v1/meters").json["meters"] == []


def test_stlf_serve_stops_at_a_wrong_password_without_repeating_it():
    with embedded.valkey("--requirepass", "right") as valkey:
        result = stlf("serve", "--http", "127.0.0.1:0", "--redis", f"redis://:hunter2@{valkey.address}")
    assert result.returncode == 2
    assert "Redis at 127.0.0.1" in result.stderr
    assert "hunter2" not in result.stderr
