{{/* (list $ PART): an object's name. A StatefulSet's may have 52 characters. */}}
{{- define "element.name" -}}
{{- $name := printf "%s-%s" (first .).Release.Name (last .) -}}
{{- if gt (len $name) 52 -}}
{{- $name = printf "%s-%s" (trunc 43 $name | trimSuffix "-") (sha256sum $name | trunc 8) -}}
{{- end -}}
{{- $name -}}
{{- end -}}

{{/* (list $ PART): a Service's name as every namespace resolves it. */}}
{{- define "element.host" -}}
{{ include "element.name" . }}.{{ (first .).Release.Namespace }}.svc.{{ (first .).Values.clusterDomain }}
{{- end -}}

{{- define "element.tangoHost" -}}
{{ .Values.database.tangoHost | default (printf "%s:10000" (include "element.host" (list . "databaseds"))) }}
{{- end -}}

{{/* (list $ PART). No version among them, since a changed label restarts the pod. */}}
{{- define "element.labels" -}}
app.kubernetes.io/name: ska-elements
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . | quote }}
{{- end -}}

{{- define "element.metadata" -}}
name: {{ include "element.name" . }}
labels: {{- include "element.labels" . | nindent 2 }}
{{- end -}}

{{- define "element.pod" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
{{- with .Values.images.pullSecrets }}
imagePullSecrets:
{{- range . }}
  - name: {{ quote . }}
{{- end }}
{{- end }}
{{- end -}}

{{/* (list $ IMAGE) */}}
{{- define "element.container" -}}
image: {{ get (first .).Values.images (last .) | quote }}
imagePullPolicy: {{ (first .).Values.images.pullPolicy }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end -}}

{{/* (list $ SIZE) */}}
{{- define "element.claim" -}}
- metadata: {name: state}
  spec:
    accessModes: [ReadWriteOnce]
    {{- with (first .).Values.storageClassName }}
    storageClassName: {{ quote . }}
    {{- end }}
    resources:
      requests: {storage: {{ last . | quote }}}
{{- end -}}

{{/* (list $ SERVER): a digest of all that one server reads as it starts, and of nothing else. */}}
{{- define "element.revision" -}}
{{- $values := (first .).Values -}}
{{- $server := last . -}}
{{- $read := list $server.server $server.devices -}}
{{- range $device := $server.devices -}}
{{- range $class, $entry := $values.classes -}}
{{- if eq (lower $class) (lower $device.class) }}{{ $read = append $read $entry }}{{ end -}}
{{- end -}}
{{- end -}}
{{- range $server.files }}{{ $read = append $read (get $values.files .) }}{{ end -}}
r{{ toJson $read | sha256sum | trunc 16 }}
{{- end -}}

{{/* A ConfigMap's key cannot hold a path. */}}
{{- define "element.fileKey" -}}
file-{{ sha256sum . | trunc 16 }}
{{- end -}}

{{- define "element.fileData" -}}
{{- range $path, $text := .Values.files }}
{{ include "element.fileKey" $path }}: {{ toJson $text }}
{{- end }}
{{- end -}}
