# For browsers, beside service.yaml. The certificate must be a public one for this address's name.
apiVersion: v1
kind: Service
metadata:
  name: pcbr-web
spec:
  type: LoadBalancer
  sessionAffinity: ClientIP
  selector: {app: pcbr}
  ports:
    - {name: https, port: 443, targetPort: web}
