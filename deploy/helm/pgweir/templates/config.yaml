apiVersion: v1
kind: ConfigMap
metadata:
  name: "{{ .Release.Name }}"
data:
  pgweir.ini: {{ .Values.config | toJson }}
