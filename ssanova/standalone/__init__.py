"""Methods of Wahba (1976) that need no formula."""
