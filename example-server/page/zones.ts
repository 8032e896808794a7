import { find, setText } from './dom';

/** Browsers list these zones by names that IANA has since replaced. */
const RENAMED: Record<string, string> = {
  'Africa/Asmera': 'Africa/Asmara',
  'America/Buenos_Aires': 'America/Argentina/Buenos_Aires',
  'America/Catamarca': 'America/Argentina/Catamarca',
  'America/Coral_Harbour': 'America/Atikokan',
  'America/Cordoba': 'America/Argentina/Cordoba',
  'America/Godthab': 'America/Nuuk',
  'America/Indianapolis': 'America/Indiana/Indianapolis',
  'America/Jujuy': 'America/Argentina/Jujuy',
  'America/Louisville': 'America/Kentucky/Louisville',
  'America/Mendoza': 'America/Argentina/Mendoza',
  'Asia/Calcutta': 'Asia/Kolkata',
  'Asia/Katmandu': 'Asia/Kathmandu',
  'Asia/Rangoon': 'Asia/Yangon',
  'Asia/Saigon': 'Asia/Ho_Chi_Minh',
  'Atlantic/Faeroe': 'Atlantic/Faroe',
  'Europe/Kiev': 'Europe/Kyiv',
  'Pacific/Enderbury': 'Pacific/Kanton',
  'Pacific/Ponape': 'Pacific/Pohnpei',
  'Pacific/Truk': 'Pacific/Chuuk',
};
const FORMER = new Map(Object.entries(RENAMED).map(([former, zone]) => [zone, former]));

/** Fills the list of zones, and narrows it to those whose present or former name has the searched text. */
export function setUpZones(): void {
  const select = find<HTMLSelectElement>('#timezone');
  const search = find<HTMLInputElement>('#zone-search');
  const rename = (zone: string): string => RENAMED[zone] ?? zone;
  const own = rename(Intl.DateTimeFormat().resolvedOptions().timeZone);
  const zones = [...new Set(['UTC', own, ...Intl.supportedValuesOf('timeZone').map(rename).sort()])];
  const offer = (offered: string[], chosen: string): void =>
    select.replaceChildren(
      ...offered.map((zone) => new Option(zone.replaceAll('_', ' '), zone, false, zone === chosen)),
    );

  offer(zones, own);
  search.addEventListener('input', () => {
    const wanted = simplify(search.value);
    const found = zones.filter((zone) => simplify(`${zone} ${FORMER.get(zone) ?? ''}`).includes(wanted));
    setText(find('#zone-search-status'), found.length > 0 ? '' : 'No zone has this name. Try a large city nearby.');
    if (found.length > 0) offer(found, select.value);
  });
  // Enter here means "search", and must not submit the form.
  search.addEventListener('keydown', (event) => event.key === 'Enter' && event.preventDefault());
}

function simplify(name: string): string {
  return name.normalize('NFD').replace(/\p{M}/gu, '').replace(/[_-]/g, ' ').trim().toLowerCase();
}
