"""Between ``FieldRegressor`` and the engine. Its modules load torch, so they are imported late."""
