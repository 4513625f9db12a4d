# Passes TCP through, so that TLS ends in the server. The metrics port stays inside the cluster.
apiVersion: v1
kind: Service
metadata:
  name: pcbr
spec:
  type: LoadBalancer
  sessionAffinity: ClientIP # during an upgrade, a client that connects anew must reach the same pod
  selector: {app: pcbr}
  ports:
    - {name: grpc, port: 7001, targetPort: grpc}
