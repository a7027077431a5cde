"""One method over a whole corpus, as steps of jobs."""
