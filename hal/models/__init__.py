"""The estimators: encoding, the "auto" search, the fitted function and saving."""
