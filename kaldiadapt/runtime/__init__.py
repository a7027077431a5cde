"""What every command runs on: its request and inputs, jobs, the output folder and notes."""
