"""The processes of a job: how they start, reach each other, share their hosts and fail."""
