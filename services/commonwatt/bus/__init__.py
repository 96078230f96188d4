"""Messages, subjects, connections, the embedded broker and the service lifecycle."""
