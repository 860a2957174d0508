"""What long numerical work needs: compilation, limits, progress and threads."""
