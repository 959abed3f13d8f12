"""One session at a server for all the pipelines that name the same source."""
