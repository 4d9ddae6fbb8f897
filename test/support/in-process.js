// Runs a command in the test's own process, which takes a fraction of the time that starting the built one does.
import { vi } from 'vitest';
import { NAMES } from '../../src/shared/settings/definitions.ts';
import { tempFolder } from './world.js';

/** `command` is a module of src/cli, and `options` are its parsed flags. Only one can run at a time. */
export async function runHere(command, options, env = {}) {
  const inherited = NAMES.flatMap((name) => [name, name.toLowerCase()]).map((name) => [name, undefined]);
  const own = { ...Object.fromEntries(inherited), PATH: '/usr/bin:/bin', HOME: env.HOME ?? tempFolder(), ...env };
  for (const [name, value] of Object.entries(own)) vi.stubEnv(name, value);
  let stdout = '';
  const write = vi.spyOn(process.stdout, 'write').mockImplementation((text) => {
    stdout += text;
    return true;
  });
  try {
    const code = await command.run(options);
    return { code, stdout };
  } finally {
    write.mockRestore();
    vi.unstubAllEnvs();
  }
}
