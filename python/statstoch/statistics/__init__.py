"""Monte-Carlo statistics, their files and their scores."""
