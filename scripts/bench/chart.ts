const OUR_COLOR = '#0b62c4';
const OTHERS_COLOR = '#8a939e';

/** An SVG with one group of bars for each case, in MB/s. The last contender is this proxy. */
export function chart(contenders: string[], cases: { name: string; values: number[] }[]): string {
  const scale = 340 / Math.max(...cases.flatMap(({ values }) => values));
  const groupHeight = 16 * contenders.length + 30;
  const text = (x: number, y: number, words: string, more = '') => `<text x="${x}" y="${y}"${more}>${words}</text>`;
  const groups = cases.flatMap(({ name, values }, group) => [
    text(10, 20 + groupHeight * group, name, ' font-weight="bold"'),
    ...values.flatMap((value, index) => {
      const y = 28 + groupHeight * group + 16 * index;
      const width = Math.round(scale * value);
      return [
        text(195, y + 11, contenders[index] ?? '', ' text-anchor="end"'),
        `<rect x="203" y="${y}" width="${width}" height="13" fill="${index === contenders.length - 1 ? OUR_COLOR : OTHERS_COLOR}"/>`,
        text(208 + width, y + 11, `${Math.round(value)} MB/s`),
      ];
    }),
  ]);
  const open = `<svg xmlns="http://www.w3.org/2000/svg" width="620" height="${8 + groupHeight * cases.length}" font-family="sans-serif" font-size="12">`;
  return `${[open, '<rect width="100%" height="100%" fill="#fff"/>', ...groups, '</svg>'].join('\n')}\n`;
}
