"""The engine's methods. The engine, the wire and the command line all take their names here."""

ENGINE_METHODS = ("auto", "pino", "search")
