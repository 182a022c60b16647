"""The words of every layer: cohorts, spans of time, timing, windows and seizure histories."""
