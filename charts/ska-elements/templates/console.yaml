{{- if .Values.console.enabled }}
{{- $self := list . "console" }}
apiVersion: v1
kind: Service
metadata: {{- include "element.metadata" $self | nindent 2 }}
spec:
  selector: {{- include "element.labels" $self | nindent 4 }}
  ports:
    - {name: http, port: 8600}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "element.metadata" $self | nindent 2 }}
spec:
  replicas: 1
  selector:
    matchLabels: {{- include "element.labels" $self | nindent 6 }}
  template:
    metadata:
      labels: {{- include "element.labels" $self | nindent 8 }}
    spec:
      {{- include "element.pod" . | nindent 6 }}
      containers:
        - name: console
          {{- include "element.container" (list . "element") | nindent 10 }}
          command: [ska-elements, console, --host, 0.0.0.0, --port, "8600"]
          # The console refuses other names, since any site could point one of its own at it.
          {{- $name := include "element.name" $self }}
          {{- $within := printf "%s.%s" $name .Release.Namespace }}
          args:
            {{- range concat (list $name $within (print $within ".svc") (include "element.host" $self)) .Values.console.hosts }}
            - {{ print "--allow-host=" . | quote }}
            {{- end }}
          env:
            - {name: TANGO_HOST, value: {{ include "element.tangoHost" . | quote }}}
            {{- with .Values.console.tokenSecret }}
            - name: SKA_ELEMENTS_CONSOLE_TOKEN
              valueFrom:
                secretKeyRef: {name: {{ quote . }}, key: token}
            {{- end }}
          ports:
            - {name: http, containerPort: 8600}
          readinessProbe:
            tcpSocket: {port: http}
          resources: {{ toJson .Values.defaults.resources }}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: home, mountPath: /var/lib/ska-elements}
      volumes:
        - {name: tmp, emptyDir: {}}
        - {name: home, emptyDir: {}}
{{- end }}
