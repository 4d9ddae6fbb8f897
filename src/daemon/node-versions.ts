import pins from '../../scripts/bundled-node.json' with { type: 'json' };

const bundled = Object.values(pins.platforms).map(({ version }) => version);

/** The versions of Node on which CI runs the proxy. */
export const TESTED_VERSIONS = [...new Set([...bundled, ...pins.alsoTested])];

const majorOf = (version: string) => Number.parseInt(version, 10);

/** A major release of Node has changed how streams behave before, and replies were cut short without an error. */
export function warningAboutNode(version: string): string | undefined {
  const newestTested = Math.max(...TESTED_VERSIONS.map(majorOf));
  if (majorOf(version) <= newestTested) return undefined;
  return (
    `Node ${version} is newer than any that this release was tested on; ` +
    `use Node ${newestTested}, or a bundle, which has its own`
  );
}
