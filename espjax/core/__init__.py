"""The words that every layer uses: cohorts, spans of time, timing, windows and diaries."""
