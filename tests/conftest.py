import signal

# A shell starts background jobs with SIGINT ignored, and the Ctrl-C tests would wait for ever.
signal.signal(signal.SIGINT, signal.default_int_handler)
