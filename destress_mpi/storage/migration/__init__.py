"""Run folders of earlier format versions, in today's terms. They are converted as they are read."""
