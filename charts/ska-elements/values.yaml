# `ska-elements export helm FILE` writes these five.
facility: ""
external: []
classes: {}
servers: {}
files: {}

# No image is published. Build the Dockerfile's targets, and push them to a registry of yours.
images:
  element: ska-elements:0.2.0
  services: ska-elements-services:0.2.0
  pullPolicy: IfNotPresent
  pullSecrets: []

database:
  # HOST:PORT of a Tango database of yours. When empty, the chart runs MariaDB and DataBaseds.
  tangoHost: ""
  # The bundled MariaDB needs one of these: a Secret with the key `password`, or the password.
  existingSecret: ""
  password: ""
  storage: 2Gi
  resources:
    mariadb:
      requests: {cpu: 20m, memory: 192Mi}
    databaseds:
      requests: {cpu: 20m, memory: 48Mi}

# For every device server. `servers.NAME` takes the same keys, which replace these.
# For the server of a central Archiver, `servers.NAME.shards: 8` runs eight that share the elements.
defaults:
  resources:
    requests: {cpu: 100m, memory: 160Mi}
  storage: 1Gi
  # Secrets whose keys become environment variables, such as SKA_ELEMENTS_ARCHIVE_PASSWORD.
  secrets: []
  volumes: []
  volumeMounts: []
  nodeSelector: {}
  tolerations: []
  # The type of the Service that instruments connect to. It carries none of Tango's ports.
  instrumentServiceType: ClusterIP
  healthEndpoint: false # Whether a program other than ElementServer has its health endpoint.

# Whether the registration removes what an earlier release had and this one lacks.
prune: true
storageClassName: ""
clusterDomain: cluster.local

console:
  enabled: false
  # A Secret with the key `token`. Without one the console is read-only.
  tokenSecret: ""
  # The names under which browsers reach it besides its Service's, such as an Ingress's.
  hosts: []

# Tango has no authentication. Besides this release's own pods, only these peers get in.
# Each is a list of NetworkPolicy peers: podSelector, namespaceSelector or ipBlock.
networkPolicy:
  enabled: true
  clients: []
  instruments: []
