"""The page of `streamsmooth view`."""
