{{- if not .Values.database.tangoHost }}
{{- $database := .Values.database }}
{{- $mariadb := list . "mariadb" }}
{{- $databaseds := list . "databaseds" }}
{{- $secret := $database.existingSecret | default (include "element.name" $mariadb) }}
{{- if not $database.existingSecret }}
apiVersion: v1
kind: Secret
metadata: {{- include "element.metadata" $mariadb | nindent 2 }}
data:
  password: {{ required "set database.existingSecret or database.password, or database.tangoHost to use a database of yours" $database.password | b64enc | quote }}
{{- end }}
---
apiVersion: v1
kind: Service
metadata: {{- include "element.metadata" $mariadb | nindent 2 }}
spec:
  selector: {{- include "element.labels" $mariadb | nindent 4 }}
  ports:
    - {name: sql, port: 3306}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "element.metadata" $mariadb | nindent 2 }}
spec:
  replicas: 1
  serviceName: {{ include "element.name" $mariadb }}
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- include "element.labels" $mariadb | nindent 6 }}
  template:
    metadata:
      labels: {{- include "element.labels" $mariadb | nindent 8 }}
    spec:
      {{- include "element.pod" . | nindent 6 }}
      containers:
        - name: mariadb
          {{- include "element.container" (list . "services") | nindent 10 }}
          command: [start-mariadb, /var/lib/ska-elements/mariadb, --bind-address=0.0.0.0]
          env:
            - name: TANGO_PASSWORD
              valueFrom:
                secretKeyRef: {name: {{ quote $secret }}, key: password}
          ports:
            - {name: sql, containerPort: 3306}
          readinessProbe:
            exec: {command: [mariadb-admin, --no-defaults, --host=127.0.0.1, ping]}
            timeoutSeconds: 5
          resources: {{ toJson $database.resources.mariadb }}
          volumeMounts:
            - {name: state, mountPath: /var/lib/ska-elements}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates: {{- include "element.claim" (list . $database.storage) | nindent 4 }}
---
apiVersion: v1
kind: Service
metadata: {{- include "element.metadata" $databaseds | nindent 2 }}
spec:
  publishNotReadyAddresses: true
  selector: {{- include "element.labels" $databaseds | nindent 4 }}
  ports:
    - {name: database, port: 10000}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "element.metadata" $databaseds | nindent 2 }}
spec:
  replicas: 1
  serviceName: {{ include "element.name" $databaseds }}
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- include "element.labels" $databaseds | nindent 6 }}
  template:
    metadata:
      labels: {{- include "element.labels" $databaseds | nindent 8 }}
    spec:
      {{- include "element.pod" . | nindent 6 }}
      {{- include "element.ownName" $databaseds | nindent 6 }}
      initContainers:
        - name: mariadb-answers
          {{- include "element.container" (list . "services") | nindent 10 }}
          command:
            - sh
            - -c
            - until mariadb-admin --no-defaults --connect-timeout=3 --host={{ include "element.host" $mariadb }} ping; do sleep 1; done
          resources: {{ toJson $database.resources.databaseds }}
      containers:
        - name: databaseds
          {{- include "element.container" (list . "services") | nindent 10 }}
          command: [DataBaseds]
          args:
            - "2"
            - -ORBendPoint
            - giop:tcp:0.0.0.0:10000
            - -ORBendPointPublish
            - giop:tcp:{{ include "element.host" $databaseds }}:10000
          env:
            - {name: TANGO_HOST, value: {{ include "element.tangoHost" . | quote }}}
            - {name: MYSQL_HOST, value: "{{ include "element.host" $mariadb }}:3306"}
            - {name: MYSQL_DATABASE, value: tango}
            - {name: MYSQL_USER, value: tango}
            - name: MYSQL_PASSWORD
              valueFrom:
                secretKeyRef: {name: {{ quote $secret }}, key: password}
          ports:
            - {name: database, containerPort: 10000}
          readinessProbe:
            exec: {command: [tango_admin, --ping-database]}
            timeoutSeconds: 10
          livenessProbe:
            exec: {command: [tango_admin, --ping-database]}
            initialDelaySeconds: 60
            periodSeconds: 30
            timeoutSeconds: 20
            failureThreshold: 4
          resources: {{ toJson $database.resources.databaseds }}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
{{- end }}
