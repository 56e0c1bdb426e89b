"""Others' forecasts: kept, scored and blended."""
