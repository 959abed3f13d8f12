"""An instrument's lines to records."""
