# A standing cluster, for KubeRay 1.6 or later. The operator makes the token, in the Secret `landtree`.
# The Secret `landtree-settings` holds LANDTREE_WORKSPACE, MLFLOW_TRACKING_URI and any AWS_* settings.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: landtree
spec:
  rayVersion: "2.61.0"
  authOptions: {mode: token}
  enableInTreeAutoscaling: true
  autoscalerOptions: {version: v2, idleTimeoutSeconds: 120}
  headGroupSpec:
    serviceType: ClusterIP
    rayStartParams: {num-cpus: "0"}
    template:
      spec:
        restartPolicy: Never
        containers:
          - name: ray
            image: &image registry.example.com/landtree:0.1.0
            envFrom: &settings
              - secretRef: {name: landtree-settings}
            resources:
              requests: {cpu: "4", memory: 16Gi}
              limits: {cpu: "4", memory: 16Gi}
  workerGroupSpecs:
    - groupName: cpu
      replicas: 0
      minReplicas: 0
      maxReplicas: 16
      rayStartParams: {}
      template:
        spec:
          restartPolicy: Never
          containers:
            - name: ray
              image: *image
              envFrom: *settings
              resources:
                requests: {cpu: "14", memory: 56Gi}
                limits: {cpu: "14", memory: 56Gi}
    - groupName: gpu
      replicas: 0
      minReplicas: 0
      maxReplicas: 8
      rayStartParams: {}
      template:
        spec:
          restartPolicy: Never
          tolerations:
            - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
          containers:
            - name: ray
              image: *image
              envFrom: *settings
              resources:
                requests: {cpu: "7", memory: 28Gi, nvidia.com/gpu: "1"}
                limits: {cpu: "7", memory: 28Gi, nvidia.com/gpu: "1"}
