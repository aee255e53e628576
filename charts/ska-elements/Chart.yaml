apiVersion: v2
name: ska-elements
description: One Tango facility, with a pod for each device server
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.25.0-0"
