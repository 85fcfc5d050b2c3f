"""The models with lags: INGARCH and INAR."""
