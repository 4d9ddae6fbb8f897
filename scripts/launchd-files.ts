// Writes launchd/: the files that `install` would write for a daemon, for fleets that deploy by MDM.
import { writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { buildPlist } from '../src/admin/service/launchd/plist.ts';
import { SETTINGS_HEADER } from '../src/admin/service/plan/stored-settings.ts';
import { layoutOf } from '../src/shared/installation/layout.ts';
import { definitionOf } from '../src/shared/settings/definitions.ts';
import { formatSettingsFile } from '../src/shared/settings/settings-editor.ts';
import { parseDuration } from '../src/shared/units.ts';

export const FOLDER = join(import.meta.dirname, '../launchd');

export function launchdFiles(): Record<string, string> {
  const layout = layoutOf('daemon', '/');
  const drainMs = parseDuration(definitionOf('ANKA_PROXY_DRAIN_TIMEOUT').default ?? '');
  const settings = formatSettingsFile({
    ANKA_PROXY_REGISTRY_URL: 'https://registry.example.com:8089',
    ANKA_API_KEY_ID: 'my-nodes',
    ANKA_API_KEY_FILE: join(layout.privateDir, 'key.pem'),
    ANKA_PROXY_LOG_FILE: layout.logFile,
  });
  return {
    [basename(layout.plist)]: buildPlist({ layout, node: join(layout.program, 'libexec/node'), drainMs }),
    [basename(layout.settings)]: SETTINGS_HEADER + settings,
  };
}

if (process.argv[1] === import.meta.filename) {
  for (const [name, contents] of Object.entries(launchdFiles())) writeFileSync(join(FOLDER, name), contents);
}
