# Where sweeps run. Choose a profile with `sweep run WORKFLOW --profile NAME`, and see its job
# script with --dry-run. `options` go to the cluster manager as they are. `workers` counts
# worker processes; `adapt` scales between two counts instead.
default: local

profiles:
  # This machine, within the limits of its container or batch job, on loopback only.
  local:
    kind: local

  # A scheduler that is already running. It and its workers need the same release of ising-sweep.
  existing:
    kind: scheduler
    address: tls://127.0.0.1:8786
    tls: {ca_file: certs/ca.pem, cert: certs/client.pem, key: certs/client.key}

  # The same, found through the file that `dask scheduler --scheduler-file` writes.
  scheduler-file:
    kind: scheduler
    scheduler_file: scheduler.json

  # Batch systems need the [jobqueue] extra. `tls: true` makes certificates for each run, and
  # hands them to the jobs through the current folder. Add your site's queue, account and
  # network interface. One process for each core suits N up to a few hundred.
  # `sweep submit` takes the slurm and sge profiles too, and needs no client on the login node.
  slurm:
    kind: slurm
    workers: 64
    tls: true
    options: {cores: 16, processes: 16, memory: 16GB, walltime: "04:00:00"}

  pbs:
    kind: pbs
    adapt: {minimum: 16, maximum: 64}
    tls: true
    options: {cores: 16, processes: 16, memory: 16GB, walltime: "04:00:00"}

  sge:
    kind: sge
    workers: 32
    tls: true
    options: {cores: 1, processes: 1, memory: 2GB, walltime: "04:00:00"}

  lsf:
    kind: lsf
    workers: 64
    tls: true
    options: {cores: 16, processes: 16, memory: 16GB, walltime: "04:00", use_stdin: true}

  htcondor:
    kind: htcondor
    workers: 32
    tls: true
    options: {cores: 1, processes: 1, memory: 2GB, disk: 1GB}

  # The nodes of the Slurm job in which `sweep run` is called, with a worker on each CPU.
  allocation:
    kind: allocation

  # Needs the [kubernetes] extra, the Dask operator, an object store, and an image with this
  # release of ising-sweep, which the Dockerfile makes.
  kubernetes:
    kind: kubernetes
    adapt: {minimum: 1, maximum: 100}
    options:
      image: registry.example.org/ising-sweep:0.2.0
      resources:
        requests: {cpu: "1", memory: 2Gi}
        limits: {cpu: "1", memory: 2Gi}

  # Needs the [gateway] extra. A gateway makes its own certificates, and always uses TLS.
  gateway:
    kind: gateway
    workers: 50
    options: {address: "https://gateway.example.org"}

  # Any other manager, by its import path: here dask-cloudprovider, which you install yourself.
  ec2:
    kind: class
    manager: dask_cloudprovider.aws:EC2Cluster
    workers: 20
    tls: true
    options:
      region: eu-central-1
      instance_type: c7a.2xlarge
      docker_image: registry.example.org/ising-sweep:0.2.0
