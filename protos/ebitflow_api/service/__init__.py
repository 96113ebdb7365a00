"""What every service needs: connections, TLS, tasks, signals and files."""
