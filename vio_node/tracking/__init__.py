"""Corner detection, tracking in time and stereo matching."""
