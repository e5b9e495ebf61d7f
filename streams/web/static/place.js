// What is on show lives in the URL's fragment, so that it can be shared, reloaded and gone back from.

export function currentPlace() {
  const parts = new URLSearchParams(location.hash.slice(1));
  return {
    experiment: parts.get("experiment"),
    arm: parts.get("arm"),
    metric: parts.get("metric"),
    pipeline: parts.has("pipeline"),
  };
}

export const PIPELINE = "#pipeline";

export function linkTo(experiment, comparison) {
  const parts = new URLSearchParams({ experiment });
  if (comparison) parts.set("arm", comparison.arm);
  if (comparison?.metric) parts.set("metric", comparison.metric);
  return `#${parts}`;
}
