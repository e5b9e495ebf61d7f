# Only `stop` fails the analysis. `hold`, `stale` and `unknown` are inconclusive, which pauses for a person.
apiVersion: argoproj.io/v1alpha1
kind: AnalysisTemplate
metadata: {name: armwatch}
spec:
  args: [{name: experiment}]
  metrics:
    - name: armwatch
      interval: 15s
      successCondition: result == "continue"
      failureCondition: result == "stop"
      inconclusiveLimit: 8
      # With the default of 4, about a minute of armwatch being unreachable would abort the rollout.
      consecutiveErrorLimit: 100000
      provider:
        web:
          url: "http://armwatch/v1/experiments/{{args.experiment}}/verdict"
          jsonPath: "{$.verdict}"
