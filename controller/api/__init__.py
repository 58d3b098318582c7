"""`analyze`, `identify` and `tune` for Python and notebooks. What `controller` exports of it is public."""
