# All three services have this policy.
preset: auto
rules:
  - {match: {path: /health}, probability: 0, descendants: true}
