{{- if .Values.networkPolicy.enabled }}
{{- $own := dict "app.kubernetes.io/name" "ska-elements" "app.kubernetes.io/instance" .Release.Name }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "element.metadata" (list . "tango") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{ toJson $own }}
    matchExpressions:
      - {key: app.kubernetes.io/component, operator: NotIn, values: [mariadb]}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {matchLabels: {{ toJson $own }}}
        {{- range .Values.networkPolicy.clients }}
        - {{ toJson . }}
        {{- end }}
      ports: [{port: 10000}, {port: 45450}, {port: 45460}, {port: 45470}, {port: 8600}]
{{- if not .Values.database.tangoHost }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "element.metadata" (list . "mariadb") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "element.labels" (list . "mariadb") | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {{- include "element.labels" (list . "databaseds") | nindent 14 }}
      ports: [{port: 3306}]
{{- end }}
{{- range $name, $server := .Values.servers }}
{{- /* An empty `from` would let everybody in. */}}
{{- if and $server.instrumentPorts $.Values.networkPolicy.instruments }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "element.metadata" (list $ (printf "%s-instruments" $name)) | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "element.labels" (list $ $name) | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - from: {{ toJson $.Values.networkPolicy.instruments }}
      ports: {{ toJson $server.instrumentPorts }}
{{- end }}
{{- end }}
{{- end }}
