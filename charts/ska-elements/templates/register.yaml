{{- if not .Values.servers }}
{{- fail "there are no servers: give -f the output of `ska-elements export helm FILE`" }}
{{- end }}
{{- $devices := dict }}
{{- $servers := dict }}
{{- range include "element.servers" . | fromJson }}
{{- $server := .server }}
{{- $_ := set $servers $server (dict "revision" (include "element.revision" (list $ .))) }}
{{- range $name, $entry := .devices }}
{{- if hasKey $devices $name }}{{ fail (printf "%s is in two servers" $name) }}{{ end }}
{{- $_ := set $devices $name (set (deepCopy $entry) "server" $server) }}
{{- end }}
{{- end }}
{{- $file := dict "version" 1 "facility" .Values.facility "external" .Values.external "classes" .Values.classes "devices" $devices "servers" $servers }}
{{- /* A Job cannot be changed, so each release has a new one. Not a hook: the servers wait for it. */}}
{{- $digest := list .Chart.Version $file (omit .Values "database") .Values.database.tangoHost | toJson | sha256sum | trunc 6 }}
{{- $name := include "element.name" (list . (printf "register-%d-%s" (int .Release.Revision) $digest)) }}
{{- $text := toPrettyJson $file }}
{{- $size := len $text }}
{{- range .Values.files }}{{ $size = add $size (len .) }}{{ end }}
{{- if gt $size 1048576 }}
{{- fail (printf "the facility and its files take %d KiB, and a ConfigMap holds 1024 KiB: keep long lists of rules in a RuleFile in a volume, or split the facility" (div (add $size 1023) 1024)) }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  labels: {{- include "element.labels" (list . "register") | nindent 4 }}
data:
  facility.json: {{ toJson $text }}
  {{- include "element.fileData" . | indent 2 }}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ $name }}
  labels: {{- include "element.labels" (list . "register") | nindent 4 }}
spec:
  backoffLimit: 6
  template:
    metadata:
      labels: {{- include "element.labels" (list . "register") | nindent 8 }}
    spec:
      {{- include "element.pod" . | nindent 6 }}
      restartPolicy: Never
      containers:
        - name: register
          {{- include "element.container" (list . "element") | nindent 10 }}
          command: [ska-elements, register, /run/ska-elements/facility.json]
          args: [--state-dir, /var/lib/ska-elements, --wait, "600"{{ if .Values.prune }}, --prune{{ end }}]
          env:
            - {name: TANGO_HOST, value: {{ include "element.tangoHost" . | quote }}}
          resources: {{ toJson .Values.defaults.resources }}
          volumeMounts:
            - {name: facility, mountPath: /run/ska-elements, readOnly: true}
            - {name: tmp, mountPath: /tmp}
            {{- range .Values.defaults.volumeMounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        - {name: tmp, emptyDir: {}}
        - name: facility
          configMap:
            name: {{ $name }}
            items:
              - {key: facility.json, path: facility.json}
              {{- range $path, $_ := .Values.files }}
              - {key: {{ include "element.fileKey" $path }}, path: {{ printf "files/%s" $path | quote }}}
              {{- end }}
        {{- range .Values.defaults.volumes }}
        - {{ toJson . }}
        {{- end }}
