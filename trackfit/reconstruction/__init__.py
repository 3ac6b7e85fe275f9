"""From hits to fitted tracks, in memory: track finding followed by the estimators."""
