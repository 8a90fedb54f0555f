# An agent on each node with the label mld-agent=router. See docs/containers.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: mld-agent
data:
  mld-agent.yaml: |
    interfaces:
      - name: wan0
      - name: lan*
    metrics:
      listen: "127.0.0.1:9740"
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: mld-agent
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: mld-agent}
  template:
    metadata:
      labels: {app.kubernetes.io/name: mld-agent}
    spec:
      nodeSelector: {mld-agent: router}
      hostNetwork: true
      automountServiceAccountToken: false
      enableServiceLinks: false
      containers:
        - name: agent
          image: mld-agent # the name under which you have pushed it
          imagePullPolicy: IfNotPresent
          args: [run, --config=/etc/mld-agent/mld-agent.yaml]
          livenessProbe:
            httpGet: {host: 127.0.0.1, port: 9740, path: /livez}
            timeoutSeconds: 3
          readinessProbe:
            httpGet: {host: 127.0.0.1, port: 9740, path: /readyz}
            timeoutSeconds: 3
          resources:
            requests: {cpu: 50m, memory: 64Mi}
            limits: {memory: 512Mi}
          securityContext:
            # Kubernetes gives added capabilities only to root.
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL], add: [NET_RAW, NET_ADMIN]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: config, mountPath: /etc/mld-agent, readOnly: true}
            - {name: api, mountPath: /run/mld-agent}
      volumes:
        - {name: config, configMap: {name: mld-agent}}
        - {name: api, emptyDir: {medium: Memory}}
