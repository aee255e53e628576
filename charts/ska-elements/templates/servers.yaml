{{- range $name, $given := include "element.servers" . | fromJson }}
{{- $server := dict }}
{{- range list $.Values.defaults $given }}
{{- range $key, $value := . }}{{ $_ := set $server $key $value }}{{ end }}
{{- end }}
{{- $self := list $ $name }}
{{- $revision := include "element.revision" (list $ $server) }}
{{- $words := splitList "/" $server.server }}
---
apiVersion: v1
kind: Service
metadata: {{- include "element.metadata" $self | nindent 2 }}
spec:
  # A server calls itself by this name as it starts.
  publishNotReadyAddresses: true
  selector: {{- include "element.labels" $self | nindent 4 }}
  ports:
    - {name: corba, port: 45450}
    - {name: heartbeat, port: 45460}
    - {name: events, port: 45470}
{{- with $server.instrumentPorts }}
---
apiVersion: v1
kind: Service
metadata: {{- include "element.metadata" (list $ (printf "%s-instruments" $name)) | nindent 2 }}
spec:
  type: {{ $server.instrumentServiceType }}
  {{- if ne $server.instrumentServiceType "ClusterIP" }}
  # The bridges tell instruments apart by their addresses.
  externalTrafficPolicy: Local
  {{- end }}
  publishNotReadyAddresses: true
  selector: {{- include "element.labels" $self | nindent 4 }}
  ports:
    {{- range . }}
    - {name: {{ lower .protocol }}-{{ .port }}, port: {{ .port }}, protocol: {{ .protocol }}}
    {{- end }}
{{- end }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "element.metadata" $self | nindent 2 }}
spec:
  replicas: 1
  serviceName: {{ include "element.name" $self }}
  # In order, a pod that never became ready would not be replaced by the upgrade that mends it.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- include "element.labels" $self | nindent 6 }}
  template:
    metadata:
      labels: {{- include "element.labels" $self | nindent 8 }}
    spec:
      {{- include "element.pod" $ | nindent 6 }}
      {{- include "element.ownName" $self | nindent 6 }}
      nodeSelector: {{ toJson $server.nodeSelector }}
      tolerations: {{ toJson $server.tolerations }}
      initContainers:
        # The revision changes with the server's configuration. That restarts the pod, which then
        # waits until the Job has written that configuration.
        - name: registered
          {{- include "element.container" (list $ "element") | nindent 10 }}
          command: {{ list "ska-elements" "ping" $server.server "--await-revision" $revision | toJson }}
          env:
            - {name: TANGO_HOST, value: {{ include "element.tangoHost" $ | quote }}}
          resources: {{ toJson $server.resources }}
      containers:
        - name: server
          {{- include "element.container" (list $ "element") | nindent 10 }}
          command: [{{ first $words | quote }}]
          args:
            - {{ last $words | quote }}
            - -ORBendPoint
            # Given 0.0.0.0, Tango would tell subscribers to find its events there, and each pod
            # would subscribe to itself, since all have the same ports.
            - giop:tcp::45450
            - -ORBendPointPublish
            - giop:tcp:{{ include "element.host" $self }}:45450
          env:
            - {name: TANGO_HOST, value: {{ include "element.tangoHost" $ | quote }}}
            - {name: TANGO_ZMQ_HEARTBEAT_PORT, value: "45460"}
            - {name: TANGO_ZMQ_EVENT_PORT, value: "45470"}
            - {name: SKA_ELEMENTS_HEALTH, value: "0.0.0.0:45480"}
          {{- with $server.secrets }}
          envFrom:
            {{- range . }}
            - secretRef: {name: {{ quote . }}}
            {{- end }}
          {{- end }}
          ports:
            - {name: corba, containerPort: 45450}
            - {name: heartbeat, containerPort: 45460}
            - {name: events, containerPort: 45470}
            - {name: health, containerPort: 45480}
          # A device in any state passes, so a lost instrument restarts nothing.
          {{- $probe := dict "httpGet" (dict "path" "/" "port" 45480) }}
          {{- if not (or $server.healthEndpoint (eq (first $words) "ElementServer")) }}
          {{- /* Another program may have no such endpoint. */}}
          {{- $probe = dict "tcpSocket" (dict "port" 45450) }}
          {{- end }}
          {{- range $kind, $failures := dict "startup" 120 "readiness" 1 "liveness" 12 }}
          {{ $kind }}Probe: {{ merge (dict "periodSeconds" 5 "timeoutSeconds" 5 "failureThreshold" $failures) $probe | toJson }}
          {{- end }}
          resources: {{ toJson $server.resources }}
          volumeMounts:
            - {name: state, mountPath: /var/lib/ska-elements}
            - {name: tmp, mountPath: /tmp}
            {{- if $server.files }}
            - {name: files, mountPath: /run/ska-elements/files, readOnly: true}
            {{- end }}
            {{- range $server.volumeMounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        - {name: tmp, emptyDir: {}}
        {{- with $server.files }}
        - name: files
          configMap:
            name: {{ include "element.name" (list $ "files") }}
            items:
              {{- range . }}
              - {key: {{ include "element.fileKey" . }}, path: {{ quote . }}}
              {{- end }}
        {{- end }}
        {{- range $server.volumes }}
        - {{ toJson . }}
        {{- end }}
  volumeClaimTemplates: {{- include "element.claim" (list $ $server.storage) | nindent 4 }}
{{- end }}
{{- if .Values.files }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "element.metadata" (list . "files") | nindent 2 }}
data: {{- include "element.fileData" . | indent 2 }}
{{- end }}
