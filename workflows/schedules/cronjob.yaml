# kubectl create configmap ising-sweep --from-file=quickstart.yaml
# kubectl create secret generic ising-sweep --from-literal=AWS_ACCESS_KEY_ID=... --from-literal=AWS_SECRET_ACCESS_KEY=...
# kubectl apply -f cronjob.yaml
apiVersion: batch/v1
kind: CronJob
metadata:
  name: ising-sweep
spec:
  schedule: "0 * * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 0
      template:
        spec:
          restartPolicy: Never
          containers:
            - name: sweep
              image: registry.example.org/ising-sweep:0.2.0 # your image, with the [s3] extra
              workingDir: /workflow
              command: [sh, -c]
              # 75 is no failure: the next run goes on. The trap hands on the pod's SIGTERM.
              args:
                - |
                  sweep run quickstart.yaml --store "$STORE" --max-time 50m --add-seeds 8 &
                  trap 'kill $!; wait $!' TERM
                  wait $! || [ $? -eq 75 ]
              env:
                - {name: STORE, value: "s3://my-bucket/quickstart.zarr"}
              envFrom:
                - secretRef: {name: ising-sweep}
              resources:
                limits: {cpu: "4", memory: 4Gi}
              volumeMounts:
                - {name: workflow, mountPath: /workflow}
          volumes:
            - name: workflow
              configMap: {name: ising-sweep}
