"""A pretrained foundation model as an outside source."""
