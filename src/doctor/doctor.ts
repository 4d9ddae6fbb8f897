import type { Settings } from '../config/settings.ts';
import { SettingsError } from '../config/sources.ts';
import type { Finding } from './findings.ts';
import { checkKey, checkListeners } from './local-checks.ts';
import { checkUpstream } from './upstream-checks.ts';

/** Checks each link from the settings to the listeners. */
export async function examine(load: () => Promise<Settings>, file: string | undefined): Promise<Finding[]> {
  let settings: Settings;
  try {
    settings = await load();
  } catch (error) {
    if (!(error instanceof SettingsError)) throw error;
    return [
      ...error.problems.map((text) => aboutSettings('failed', text)),
      ...error.warnings.map((text) => aboutSettings('warning', text)),
    ];
  }

  const services = await Promise.all(
    settings.services.map(async (service) => {
      const key = await checkKey(service, settings);
      if (key.some(({ result }) => result === 'failed')) return key;
      return [
        key,
        ...(await Promise.all(service.urls.map((url) => checkUpstream(service, url, settings.network)))),
      ].flat();
    }),
  );
  return [
    { check: 'settings', result: 'ok', detail: file ? `read from ${file}` : 'read from flags and the environment' },
    ...settings.warnings.map((text) => aboutSettings('warning', text)),
    ...services.flat(),
    ...(await checkListeners(settings)),
  ];
}

/** Messages about settings are written as "problem; remedy". */
function aboutSettings(result: Finding['result'], text: string): Finding {
  const [detail = '', ...remedy] = text.split('; ');
  return { check: 'settings', result, detail, remedy: remedy.join('; ') || 'correct it; see docs/settings.md' };
}
