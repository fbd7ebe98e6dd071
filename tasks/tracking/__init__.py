"""MLflow: logging versions to it, and reading the leaderboard back."""
