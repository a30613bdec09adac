apiVersion: v1
kind: Service
metadata:
  name: "{{ .Release.Name }}"
spec:
  type: {{ .Values.service.type }}
  selector:
    app.kubernetes.io/name: pgweir
    app.kubernetes.io/instance: "{{ .Release.Name }}"
  ports:
    - name: postgres
      port: {{ .Values.service.port }}
      targetPort: postgres
---
# Resolves to every pod, for cancel requests and for scraping. A pod that is not ready may still have clients.
apiVersion: v1
kind: Service
metadata:
  name: "{{ .Release.Name }}-peers"
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: pgweir
    app.kubernetes.io/instance: "{{ .Release.Name }}"
  ports:
    - { name: postgres, port: 6432 }
    - { name: http, port: 9127 }
