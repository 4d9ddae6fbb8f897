// Short histories through the built command. test/admin/service/history.test.js plays many long ones in-process.
import { test } from 'vitest';
import { historyOfBuiltCommand } from '../support/sweep.js';

test.each([
  [['new key, not started', 'reboot', 'revoke the other keys', 'outage', 'reboot', 'invalid value', 'restart']],
  [[['upgrade', { killAt: 14 }], 'reboot', 'edit to a dead URL', 'rewrite the key file', 'reload', 'right URL']],
  [[['new key', { killAt: 12 }], 'edit access', 'reload']],
  [['stop', 'rotate', ['start', { killAt: 2 }], 'start', 'unknown key', 'uninstall', 'install']],
])('the three rules hold through %j', async (steps) => {
  await (await historyOfBuiltCommand()).play(steps);
});
