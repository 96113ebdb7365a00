# What every ebitflow container shares.
services:
  ebitflow:
    image: ebitflow:local
    pull_policy: never
    user: ${KEY_OWNER:-65534:65534}
    init: true
    restart: unless-stopped
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
