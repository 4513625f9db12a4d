# One operator's replica on one GPU node. docs/deployment.md says what it needs.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: pcbr
spec:
  replicas: 1
  strategy: # a new pod waits for the old one's GPU, so an update needs no spare card
    type: RollingUpdate
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1}
  progressDeadlineSeconds: 7500 # as long as the startup probe
  selector:
    matchLabels: {app: pcbr}
  template:
    metadata:
      labels: {app: pcbr}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9100"
    spec:
      terminationGracePeriodSeconds: 40 # the pause before the stop, and the 25 s drain
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      tolerations:
        - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
      containers:
        - name: pcbr
          image: pcbr:1.2.0-cuda
          workingDir: /srv/pcbr
          command:
            - pcbr
            - serve
            - data/current
            - --previous=data/previous # so that a pod that restarts in an upgrade has both
            - --backend=cuda
            - --device=all
            - --listen=$(POD_IP):7001
            - --web=$(POD_IP):7443 # web.yaml exposes it
            - --metrics=$(POD_IP):9100
            - --tls-cert=tls/tls.crt
            - --tls-key=tls/tls.key
            - --operator=$(OPERATOR)
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - name: OPERATOR
              valueFrom: {configMapKeyRef: {name: pcbr, key: operator}}
          ports:
            - {name: grpc, containerPort: 7001}
            - {name: web, containerPort: 7443}
            - {name: metrics, containerPort: 9100}
          # Kubernetes' gRPC probes cannot speak TLS, so these use the plain HTTP port.
          startupProbe: # up to two hours, to hash and upload the dataset
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 5
            failureThreshold: 1440
          readinessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 5
          livenessProbe: # after a fatal CUDA error or a hang, only a restart helps
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 10
            failureThreshold: 3
          lifecycle:
            preStop: # lets the Service stop sending connections first
              exec: {command: [sleep, "5"]}
          resources:
            requests: {cpu: "4", memory: 8Gi}
            limits: {nvidia.com/gpu: "1"}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /srv/pcbr/data, readOnly: true}
            - {name: tls, mountPath: /srv/pcbr/tls, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: pcbr-data, readOnly: true}
        - {name: tls, secret: {secretName: pcbr-tls, defaultMode: 0440}}
        - {name: tmp, emptyDir: {}}
