# Written by `ska-elements export compose --simulators`. Change the facility file, not this.
name: demo
services:
  mariadb:
    init: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    logging:
      driver: local
    image: ska-elements-services:0.2.0
    pull_policy: never
    build:
      context: ${SKA_ELEMENTS_SOURCE:-.}
      target: services
    command: [start-mariadb, /var/lib/ska-elements/mariadb, --bind-address=0.0.0.0]
    environment:
      TANGO_PASSWORD: ${TANGO_PASSWORD:-tango}
      ARCHIVE_PASSWORD: ${ARCHIVE_PASSWORD:-hdbpp}
    volumes: ['mariadb:/var/lib/ska-elements']
    healthcheck:
      interval: "30s"
      timeout: "20s"
      retries: 3
      start_period: "120s"
      start_interval: "2s"
      test: [CMD, mariadb-admin, --no-defaults, --host=127.0.0.1, ping]
  databaseds:
    init: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    logging:
      driver: local
    image: ska-elements-services:0.2.0
    pull_policy: never
    command: [DataBaseds, "2", -ORBendPoint, 'giop:tcp::10000']
    environment:
      TANGO_HOST: databaseds:10000
      MYSQL_HOST: mariadb:3306
      MYSQL_DATABASE: tango
      MYSQL_USER: tango
      MYSQL_PASSWORD: ${TANGO_PASSWORD:-tango}
    ports: ["127.0.0.1:${TANGO_PORT:-10000}:10000"]
    depends_on:
      mariadb:
        condition: service_healthy
    healthcheck:
      interval: "30s"
      timeout: "20s"
      retries: 3
      start_period: "120s"
      start_interval: "2s"
      test: [CMD, tango_admin, --ping-database]
  rsyslog:
    init: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    logging:
      driver: local
    image: ska-elements-services:0.2.0
    pull_policy: never
    command:
    - rsyslogd
    - -n
    - -f
    - /run/ska-elements/rsyslog.conf
    - -i
    - /tmp/rsyslog.pid
    configs:
    - source: rsyslog
      target: /run/ska-elements/rsyslog.conf
    volumes: ['rsyslog:/var/lib/ska-elements']
    healthcheck:
      interval: "30s"
      timeout: "20s"
      retries: 3
      start_period: "120s"
      start_interval: "2s"
      test: [CMD, bash, -c, ': </dev/tcp/127.0.0.1/5514']
    labels:
      ska-elements.files: cae5d530ef666441
  register:
    init: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: 'no'
    logging:
      driver: local
    image: ska-elements:0.2.0
    pull_policy: never
    environment:
      TANGO_HOST: databaseds:10000
    build:
      context: ${SKA_ELEMENTS_SOURCE:-.}
      target: element
    command:
    - ska-elements
    - register
    - /run/ska-elements/facility.yaml
    - --prune
    - --state-dir
    - /var/lib/ska-elements
    depends_on:
      databaseds:
        condition: service_healthy
    configs:
    - source: facility
      target: /run/ska-elements/facility.yaml
    - source: file-7fe02d4cb3d84c7e
      target: /run/ska-elements/files/simulator/shelter.yaml
    labels:
      ska-elements.files: a8fc711161cd51ac
  console:
    init: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    logging:
      driver: local
    image: ska-elements:0.2.0
    pull_policy: never
    environment:
      TANGO_HOST: databaseds:10000
      SKA_ELEMENTS_CONSOLE_TOKEN: ${CONSOLE_TOKEN:-}
    command:
    - ska-elements
    - console
    - --host
    - "0.0.0.0"
    - --port
    - "8600"
    - --allow-host
    - console
    ports: ["127.0.0.1:${CONSOLE_PORT:-8600}:8600"]
    depends_on:
      register:
        condition: service_completed_successfully
    healthcheck:
      interval: "30s"
      timeout: "20s"
      retries: 3
      start_period: "120s"
      start_interval: "2s"
      test:
      - CMD
      - python
      - -c
      - import urllib.request as r; r.urlopen('http://127.0.0.1:8600/')
  tangogql:
    init: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    logging:
      driver: local
    profiles: [taranta]
    image: ska-elements-tangogql:2.3.0
    pull_policy: never
    build:
      context: ${SKA_ELEMENTS_SOURCE:-.}
      target: tangogql
    command:
    - sh
    - -c
    - TANGOGQL_SECRET=$${TANGOGQL_SECRET:-$$(head -c 32 /dev/urandom | base64)} exec uvicorn tangogql.main:app --host 0.0.0.0 --port 5004
    environment:
      TANGO_HOST: databaseds:10000
      TANGOGQL_SECRET: ${TANGOGQL_SECRET:-}
      TANGOGQL_NO_AUTH: ${TANGOGQL_NO_AUTH:-false}
      TANGOGQL_LOGGING_CONFIG: ""
    depends_on:
      register:
        condition: service_completed_successfully
    healthcheck:
      interval: "30s"
      timeout: "20s"
      retries: 3
      start_period: "120s"
      start_interval: "2s"
      test: [CMD, bash, -c, ': </dev/tcp/127.0.0.1/5004']
  taranta:
    profiles: [taranta]
    image: ${TARANTA_IMAGE:-taranta:local}
    pull_policy: never
    restart: unless-stopped
  proxy:
    init: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    logging:
      driver: local
    image: ska-elements-services:0.2.0
    pull_policy: never
    profiles: [taranta]
    command: [nginx, -e, stderr, -c, /run/ska-elements/nginx.conf]
    configs:
    - source: proxy
      target: /run/ska-elements/nginx.conf
    labels:
      ska-elements.taranta-port: ${TARANTA_IMAGE_PORT:-80}
      ska-elements.files: d5dbcc5668693787
    ports: ["127.0.0.1:${TARANTA_PORT:-22484}:8000"]
    depends_on:
      tangogql:
        condition: service_healthy
      taranta:
        condition: service_started
    healthcheck:
      interval: "30s"
      timeout: "20s"
      retries: 3
      start_period: "120s"
      start_interval: "2s"
      test: [CMD, bash, -c, ': </dev/tcp/127.0.0.1/8000']
  demo-elt-master:
    init: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    logging:
      driver: local
    image: ska-elements:0.2.0
    pull_policy: never
    environment:
      TANGO_HOST: databaseds:10000
    depends_on:
      register:
        condition: service_completed_successfully
    healthcheck:
      interval: "30s"
      timeout: "20s"
      retries: 3
      start_period: "120s"
      start_interval: "2s"
      test: [CMD, ska-elements, ping, ElementServer/demo-elt-master]
    command: [ElementServer, demo-elt-master, -ORBendPoint, 'giop:tcp::45450']
    labels:
      ska-elements.revision: dd5e4dddca1e58ed
    volumes: ['demo-elt-master:/var/lib/ska-elements']
  demo-elt-alarms:
    init: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    logging:
      driver: local
    image: ska-elements:0.2.0
    pull_policy: never
    environment:
      TANGO_HOST: databaseds:10000
    depends_on:
      register:
        condition: service_completed_successfully
    healthcheck:
      interval: "30s"
      timeout: "20s"
      retries: 3
      start_period: "120s"
      start_interval: "2s"
      test: [CMD, ska-elements, ping, ElementServer/demo-elt-alarms]
    command: [ElementServer, demo-elt-alarms, -ORBendPoint, 'giop:tcp::45450']
    labels:
      ska-elements.revision: "058fc33355655ca6"
    volumes: ['demo-elt-alarms:/var/lib/ska-elements']
  demo-elt-logger:
    init: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    logging:
      driver: local
    image: ska-elements:0.2.0
    pull_policy: never
    environment:
      TANGO_HOST: databaseds:10000
    depends_on:
      register:
        condition: service_completed_successfully
    healthcheck:
      interval: "30s"
      timeout: "20s"
      retries: 3
      start_period: "120s"
      start_interval: "2s"
      test: [CMD, ska-elements, ping, ElementServer/demo-elt-logger]
    command: [ElementServer, demo-elt-logger, -ORBendPoint, 'giop:tcp::45450']
    labels:
      ska-elements.revision: "0dcd5224aea460bc"
    volumes: ['demo-elt-logger:/var/lib/ska-elements']
  demo-elt-archiver:
    init: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    logging:
      driver: local
    image: ska-elements:0.2.0
    pull_policy: never
    environment:
      TANGO_HOST: databaseds:10000
      SKA_ELEMENTS_ARCHIVE_PASSWORD: ${ARCHIVE_PASSWORD:-hdbpp}
    depends_on:
      register:
        condition: service_completed_successfully
    healthcheck:
      interval: "30s"
      timeout: "20s"
      retries: 3
      start_period: "120s"
      start_interval: "2s"
      test: [CMD, ska-elements, ping, ElementServer/demo-elt-archiver]
    command: [ElementServer, demo-elt-archiver, -ORBendPoint, 'giop:tcp::45450']
    labels:
      ska-elements.revision: "216d46ed5edcd47f"
    volumes: ['demo-elt-archiver:/var/lib/ska-elements']
  demo-elt-telmodel:
    init: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    logging:
      driver: local
    image: ska-elements:0.2.0
    pull_policy: never
    environment:
      TANGO_HOST: databaseds:10000
    depends_on:
      register:
        condition: service_completed_successfully
    healthcheck:
      interval: "30s"
      timeout: "20s"
      retries: 3
      start_period: "120s"
      start_interval: "2s"
      test: [CMD, ska-elements, ping, ElementServer/demo-elt-telmodel]
    command: [ElementServer, demo-elt-telmodel, -ORBendPoint, 'giop:tcp::45450']
    labels:
      ska-elements.revision: c66a30ddc5e81a66
    volumes: ['demo-elt-telmodel:/var/lib/ska-elements']
  demo-katcp-receiver:
    init: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    logging:
      driver: local
    image: ska-elements:0.2.0
    pull_policy: never
    environment:
      TANGO_HOST: databaseds:10000
    depends_on:
      register:
        condition: service_completed_successfully
    healthcheck:
      interval: "30s"
      timeout: "20s"
      retries: 3
      start_period: "120s"
      start_interval: "2s"
      test: [CMD, ska-elements, ping, ElementServer/demo-katcp-receiver]
    command: [ElementServer, demo-katcp-receiver, -ORBendPoint, 'giop:tcp::45450']
    labels:
      ska-elements.revision: b07ba3c4c368edfc
    volumes: ['demo-katcp-receiver:/var/lib/ska-elements']
  demo-secop-cryostat:
    init: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    logging:
      driver: local
    image: ska-elements:0.2.0
    pull_policy: never
    environment:
      TANGO_HOST: databaseds:10000
    depends_on:
      register:
        condition: service_completed_successfully
    healthcheck:
      interval: "30s"
      timeout: "20s"
      retries: 3
      start_period: "120s"
      start_interval: "2s"
      test: [CMD, ska-elements, ping, ElementServer/demo-secop-cryostat]
    command: [ElementServer, demo-secop-cryostat, -ORBendPoint, 'giop:tcp::45450']
    labels:
      ska-elements.revision: "9bcb6c060f2d4adb"
    volumes: ['demo-secop-cryostat:/var/lib/ska-elements']
  demo-mcs-shelter:
    init: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    logging:
      driver: local
    image: ska-elements:0.2.0
    pull_policy: never
    environment:
      TANGO_HOST: databaseds:10000
    depends_on:
      register:
        condition: service_completed_successfully
    healthcheck:
      interval: "30s"
      timeout: "20s"
      retries: 3
      start_period: "120s"
      start_interval: "2s"
      test: [CMD, ska-elements, ping, ElementServer/demo-mcs-shelter]
    command: [ElementServer, demo-mcs-shelter, -ORBendPoint, 'giop:tcp::45450']
    labels:
      ska-elements.revision: "2ab689dc1cf5a1fa"
      ska-elements.files: "23be8a0096fad76b"
    volumes: ['demo-mcs-shelter:/var/lib/ska-elements']
    configs:
    - source: file-7fe02d4cb3d84c7e
      target: /run/ska-elements/files/simulator/shelter.yaml
  demo-delayline-line:
    init: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    logging:
      driver: local
    image: ska-elements:0.2.0
    pull_policy: never
    environment:
      TANGO_HOST: databaseds:10000
    depends_on:
      register:
        condition: service_completed_successfully
    healthcheck:
      interval: "30s"
      timeout: "20s"
      retries: 3
      start_period: "120s"
      start_interval: "2s"
      test: [CMD, ska-elements, ping, ElementServer/demo-delayline-line]
    command: [ElementServer, demo-delayline-line, -ORBendPoint, 'giop:tcp::45450']
    labels:
      ska-elements.revision: d61619132297ab96
    volumes: ['demo-delayline-line:/var/lib/ska-elements']
  subarray:
    init: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    logging:
      driver: local
    image: ska-elements:0.2.0
    pull_policy: never
    environment:
      TANGO_HOST: databaseds:10000
    depends_on:
      register:
        condition: service_completed_successfully
    healthcheck:
      interval: "30s"
      timeout: "20s"
      retries: 3
      start_period: "120s"
      start_interval: "2s"
      test: [CMD, ska-elements, ping, ElementServer/subarray]
    command: [ElementServer, subarray, -ORBendPoint, 'giop:tcp::45450']
    labels:
      ska-elements.revision: "7ed03d3159dff11a"
    volumes: ['subarray:/var/lib/ska-elements']
  sim-demo-katcp-receiver:
    init: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    logging:
      driver: local
    image: ska-elements:0.2.0
    pull_policy: never
    environment:
      TANGO_HOST: databaseds:10000
    command: [ska-elements, sim, katcp, --host, "0.0.0.0", --port, "7147"]
  sim-demo-secop-cryostat:
    init: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    logging:
      driver: local
    image: ska-elements:0.2.0
    pull_policy: never
    environment:
      TANGO_HOST: databaseds:10000
    command: [ska-elements, sim, secop, --host, "0.0.0.0", --port, "10767"]
  sim-demo-mcs-shelter:
    init: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    logging:
      driver: local
    image: ska-elements:0.2.0
    pull_policy: never
    environment:
      TANGO_HOST: databaseds:10000
    command:
    - ska-elements
    - sim
    - mcs
    - --host
    - "0.0.0.0"
    - --port
    - "1738"
    - --subsystem
    - SHL
    - --reply-port
    - "0"
  sim-demo-delayline-line:
    init: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    logging:
      driver: local
    image: ska-elements:0.2.0
    pull_policy: never
    environment:
      TANGO_HOST: databaseds:10000
    command:
    - ska-elements
    - sim
    - delayline
    - --host
    - demo-delayline-line
    - --port
    - "5000"
    - --data-address
    - "0.0.0.0:5001"
    - --lines
    - "1"
    - --numbering
    - ONE_BASED
    - --codec
    - msgpack
volumes:
  mariadb: {}
  rsyslog: {}
  demo-elt-master: {}
  demo-elt-alarms: {}
  demo-elt-logger: {}
  demo-elt-archiver: {}
  demo-elt-telmodel: {}
  demo-katcp-receiver: {}
  demo-secop-cryostat: {}
  demo-mcs-shelter: {}
  demo-delayline-line: {}
  subarray: {}
configs:
  rsyslog:
    content: |
      global(workDirectory="/var/lib/ska-elements")
      module(load="imtcp")
      input(type="imtcp" port="5514")
      template(name="daily" type="string" string="/var/lib/ska-elements/%$$now-utc%.log")
      action(type="omfile" dynaFile="daily" template="RSYSLOG_SyslogProtocol23Format")
  proxy:
    content: |
      daemon off;
      pid /tmp/nginx.pid;
      events {}
      http {
        access_log off;
        client_body_temp_path /tmp/body;
        proxy_temp_path /tmp/proxy;
        fastcgi_temp_path /tmp/fastcgi;
        scgi_temp_path /tmp/scgi;
        uwsgi_temp_path /tmp/uwsgi;
        # TangoGQL would answer any site's page, so only the proxy's own get through.
        map "$$host $$http_origin" $$is_foreign {
          "~^(localhost|127\.0\.0\.1) (http://(localhost|127\.0\.0\.1)(:\d+)?)?$$" 0;
          default 1;
        }
        server {
          listen 8000;
          if ($$is_foreign) { return 403; }
          location ~ ^/[^/]+/(db|socket)$$ {
            rewrite ^/[^/]+(/.*) $$1 break;
            proxy_pass http://tangogql:5004;
            proxy_http_version 1.1;
            proxy_set_header Upgrade $$http_upgrade;
            proxy_set_header Connection $$http_connection;
            proxy_read_timeout 1d;
          }
          location / { proxy_pass http://taranta:${TARANTA_IMAGE_PORT:-80}; }
        }
      }
  facility:
    content: |
      version: 1
      facility: DEMO
      devices:
        demo/elt/master:
          server: ElementServer/demo-elt-master
          class: ElementMaster
          adminMode: ONLINE
          properties:
            Children:
            - demo/katcp/receiver
            - demo/secop/cryostat
            - demo/mcs/shelter
            - demo/delayline/line
            CriticalChildren: [demo/katcp/receiver]
            MaxCapabilities: ['Imaging:1', 'Calibration:1']
            Aggregates:
            - warmestStage [K] = max(demo/katcp/receiver/rx_lna_temp, demo/secop/cryostat/cryo_value)
        demo/elt/alarms:
          server: ElementServer/demo-elt-alarms
          class: AlarmHandler
          adminMode: ONLINE
          properties:
            Rules:
            - tag=LnaWarm;formula=demo/katcp/receiver/rx_lna_temp > 25;priority=high;message=The amplifier is warm;response=Check the cryocooler, and stop observing above 40 K
            - tag=CryostatWarm;formula=demo/secop/cryostat/cryo_value > 20;deadband=1;message=The cryostat is warm;response=Check the target temperature and the helium flow
            - tag=ShelterHot;formula=demo/mcs/shelter/TEMPERATURE > 85;priority=low;message=The shelter is hot;response=Check the air conditioning and its set point
            - tag=DelayLineFault;formula=demo/delayline/line/faultLevel > 0;message=A subsystem has a fault or is lost
            - tag=FanStalled;formula=demo/katcp/receiver/fan_speed < 1000;priority=high;message=The receiver's fan has stalled;response=Replace the fan;protect=call demo/katcp/receiver mode standby;safe_when=demo/katcp/receiver/mode != operate;protect_if_blind=false
        demo/elt/logger:
          server: ElementServer/demo-elt-logger
          class: Logger
          adminMode: ONLINE
          properties:
            StorageLoggingTarget: ['tcp://rsyslog:5514']
        demo/elt/archiver:
          server: ElementServer/demo-elt-archiver
          class: Archiver
          adminMode: ONLINE
          properties:
            TimeToLive: [demo/delayline/* = 1h, '* = 1d']
            DatabaseUrl: ['mariadb://hdbpp@mariadb/hdbpp']
        demo/elt/telmodel:
          server: ElementServer/demo-elt-telmodel
          class: TelModel
          adminMode: ONLINE
          properties:
            ForwardedItems: [lnaTemperature = demo/katcp/receiver/rx_lna_temp]
            StoredItems:
            - name=jones; shape=2x2; value=[[1, 0], [0, 1]]; description=The receiver's Jones matrix
        demo/katcp/receiver:
          server: ElementServer/demo-katcp-receiver
          class: KatcpBridge
          adminMode: ONLINE
          simulationMode: 'FALSE'
          testMode: TEST
          properties:
            OnOperation: [mode operate]
            StandbyOperation: [mode standby]
            OffOperation: [mode off]
            Host: [sim-demo-katcp-receiver]
            Port: ["7147"]
        demo/secop/cryostat:
          server: ElementServer/demo-secop-cryostat
          class: SecopBridge
          adminMode: ONLINE
          simulationMode: 'FALSE'
          testMode: TEST
          properties:
            Host: [sim-demo-secop-cryostat]
            Port: ["10767"]
        demo/mcs/shelter:
          server: ElementServer/demo-mcs-shelter
          class: McsBridge
          adminMode: ONLINE
          simulationMode: 'FALSE'
          testMode: TEST
          properties:
            PollPeriod: ["1"]
            Subsystem: [SHL]
            MibFile: [/run/ska-elements/files/simulator/shelter.yaml]
            Host: [sim-demo-mcs-shelter]
            Port: ["1738"]
            ListenAddress: ["0.0.0.0"]
        demo/delayline/line:
          server: ElementServer/demo-delayline-line
          class: DelayLineBridge
          adminMode: ONLINE
          simulationMode: 'FALSE'
          testMode: TEST
          properties:
            TrolleyNumbering: [ONE_BASED]
            DataPort: ["5001"]
            ListenAddress: ["0.0.0.0"]
        demo/subarray/1:
          server: ElementServer/subarray
          class: Subarray
          properties:
            SubID: ["1"]
            CapabilityTypes: [Imaging, Calibration]
        demo/capability/imaging:
          server: ElementServer/subarray
          class: Capability
          properties:
            CapType: [Imaging]
            SubID: ["1"]
            DefaultObsModes: [IMG_CONTINUUM]
            ConfigureFields: ['attenuation = {"type": "number", "minimum": 0, "maximum": 31.5}']
            Actions: ['Configure call demo/katcp/receiver set_attenuation {attenuation}']
        demo/capability/calibration:
          server: ElementServer/subarray
          class: Capability
          properties:
            CapType: [Calibration]
            SubID: ["1"]
            Actions: [Scan call demo/katcp/receiver StartOperation calibrate 1]
  file-7fe02d4cb3d84c7e:
    content: |
      # The MIB of the built-in simulator: a small equipment shelter.
      version: 1
      entries:
        TEMPERATURE:
          type: float
          unit: °F
          description: The mean air temperature inside.
          max_warning: 85
          max_alarm: 95
          period: 1
        SET-POINT: {type: float, unit: °F, description: The temperature that the cooling aims for.}
        TEMPERATURE-S{1..4}: {type: float, unit: °F, spectrum: sensorTemperatures}
        CURRENT-R1: {type: float, unit: A, description: The current that rack 1 draws.}
        PWR-R1-{1..4}: {type: bool, description: Whether an outlet of rack 1 is on.}
        POWER-OUTAGE: {type: bool, description: Whether mains power has failed.}
        LIGHTNING-10MIN: {type: int, description: Strikes nearby in the last ten minutes.}
        FAN-SPEED: {type: i2ur, unit: rpm, description: The fan's speed. It is sent in binary.}
