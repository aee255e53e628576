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

{{/*
(list $ PART). A Tango server calls itself by the name that it publishes, and so does tango_admin.
Not every cluster lets a pod reach itself through its Service's address (hairpin traffic).
*/}}
{{- define "element.ownName" -}}
hostAliases:
  - {ip: 127.0.0.1, hostnames: [{{ include "element.host" . | quote }}]}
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

{{/*
`servers` as JSON, with one more server for each further shard of an Archiver. The first shard
keeps the names, and so its spool, whatever their number.
*/}}
{{- define "element.servers" -}}
{{- $all := deepCopy .Values.servers -}}
{{- range $name, $given := .Values.servers -}}
{{- with $given.shards -}}
{{- $count := int . -}}
{{- $archivers := list -}}
{{- range $device, $entry := $given.devices -}}
{{- if eq (lower $entry.class) "archiver" }}{{ $archivers = append $archivers $device }}{{ end -}}
{{- end -}}
{{- if ne (len $archivers) 1 -}}
{{- fail (printf "servers.%s.shards needs a server with one Archiver" $name) -}}
{{- end -}}
{{- $device := first $archivers -}}
{{- range $number := untilStep 1 (add1 $count | int) 1 -}}
{{- $entry := get $given.devices $device | deepCopy -}}
{{- $properties := dict "Shard" (list (printf "%d/%d" $number $count)) -}}
{{- range $key, $lines := $entry.properties -}}
{{- if ne (lower $key) "shard" }}{{ $_ := set $properties $key $lines }}{{ end -}}
{{- end -}}
{{- $_ := set $entry "properties" $properties -}}
{{- if eq $number 1 -}}
{{- $_ := set (get $all $name).devices $device $entry -}}
{{- else -}}
{{- $own := printf "%s-%d" $name $number -}}
{{- if hasKey $all $own }}{{ fail (printf "a shard of %s would be a second %s" $name $own) }}{{ end -}}
{{- $server := omit $given "instrumentPorts" "files" -}}
{{- $_ := set $server "server" (printf "%s-%d" $given.server $number) -}}
{{- $_ := set $server "devices" (dict (printf "%s-%d" $device $number) (omit $entry "alias")) -}}
{{- $_ := set $all $own $server -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{- toJson $all -}}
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
