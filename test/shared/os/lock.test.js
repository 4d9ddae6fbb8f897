import { once } from 'node:events';
import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Workshop } from '../../../scripts/lib/programs.ts';
import { tempFolder } from '../../support/world.js';

test('of several commands that meet a stale lock together, one wins', async () => {
  const workshop = new Workshop();
  onTestFinished(() => workshop.close());
  const source = `import { lock } from ${JSON.stringify(join(import.meta.dirname, '../../../src/shared/os/lock.ts'))};
    process.on('message', (folder) => lock(folder).then(() => true, () => false).then((won) => process.send(won)));
    process.send('ready');`;
  const script = workshop.script(workshop.file(source, '.ts'));
  const children = [1, 2, 3].map(() =>
    workshop.spawn(process.execPath, [script], { stdio: ['ignore', 'ignore', 'inherit', 'ipc'] }),
  );
  const answers = () => Promise.all(children.map(async (child) => (await once(child, 'message'))[0]));
  await answers();
  for (let round = 0; round < 3; round++) {
    const folder = tempFolder();
    symlinkSync(`${process.pid} at an earlier boot`, join(folder, 'change.lock'));
    for (const child of children) child.send(folder);
    expect((await answers()).filter(Boolean)).toHaveLength(1);
  }
});
