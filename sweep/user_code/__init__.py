"""Users' own code: importing it, telling its versions apart, and sending it to workers."""
