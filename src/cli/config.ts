import { definitionOf, NAMES } from '../config/definitions.ts';
import { SettingsReader } from '../config/sources.ts';
import { printable } from '../text.ts';
import { paint, print, warn, wrap } from './output.ts';
import { EXIT, installation, layoutFor, type SettingsFlags, sourcesOf } from './shared.ts';

const SOURCES = ['file', 'environment', 'default'] as const;

export async function run(options: SettingsFlags & { json?: boolean; user?: boolean }): Promise<number> {
  const installed = options.user ? layoutFor(true) : installation();
  const sources = sourcesOf(options, installed);
  if (sources.isFileHidden) throw new Error('the installed settings cannot be read by this account; use sudo');
  const reader = new SettingsReader(sources);
  reader.throwProblems();
  const settings = NAMES.flatMap((name) => {
    const value = reader.displayed(name) ?? definitionOf(name).default;
    // This records what is wrong with it.
    reader.get(name);
    return value === undefined ? [] : { name, value, source: reader.origins[name] ?? 'default' };
  });
  [...reader.problems, ...reader.warnings].forEach(warn);
  if (options.json) {
    print(JSON.stringify({ file: sources.file ?? null, settings }, null, 2).replace(/.+/g, printable));
    return EXIT.ok;
  }

  const unseen = sources.file && sources.file === installed?.settings ? ', which the service does not see' : '';
  const headings = {
    file: `From the file\n${printable(sources.file ?? '')}`,
    environment: `From the environment${unseen}`,
    default: 'By default',
  };
  const groups = SOURCES.map((source) => [source, settings.filter((each) => each.source === source)] as const);
  const blocks = groups
    .filter(([, group]) => group.length > 0)
    .map(([source, group]) =>
      [
        `${paint('bold', headings[source])}:`,
        ...group.map(({ name, value }) => wrap(`${name}=${printable(value)}`, '  ', 4)),
      ].join('\n'),
    );
  print(blocks.join('\n\n'));
  return EXIT.ok;
}
