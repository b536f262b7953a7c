"""From a finished search and its findings to a result."""
