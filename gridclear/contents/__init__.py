"""What a result holds, and the words for it. The report and the terminal read nothing else."""
